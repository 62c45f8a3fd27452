"""The built-in problems, which `torchlr run` solves."""
