from torchlr.testing import FormatTests


class TestTT(FormatTests):
    format = "tt"
