"""Calibration, against independent references and beside two peers."""
