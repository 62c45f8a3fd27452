from torchlr.testing import FormatTests


class TestTT(FormatTests):
    format = "tt"


class TestHT(FormatTests):
    format = "ht"


class TestLinearHT(FormatTests):
    format = "ht-linear"


class TestTucker(FormatTests):
    format = "tucker"
    max_order = 12


class TestTNTorch(FormatTests):
    format = "tntorch"


class TestQTT(FormatTests):
    format = "qtt"
    quasi_optimal = False  # The ranks between digits are no ranks between modes.
