"""Names that the command line needs before it has loaded anything heavy."""

ORACLE, DESIGNED, LFU = "oracle", "designed", "lfu"
POLICIES = ("threshold", "bayes", DESIGNED, ORACLE, "uniform", LFU, "lru")
DEFAULT_POLICIES = ("threshold", ORACLE, "uniform", LFU)
MEASURES = ("bytes", "plan", "formula")
DEFAULT_FILE_SIZE = "64KiB"
