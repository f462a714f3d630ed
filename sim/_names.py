"""Names that the command line needs before it has loaded anything heavy."""

ORACLE = "oracle"
POLICIES = ("threshold", "bayes", ORACLE, "uniform", "lfu", "lru")
DEFAULT_POLICIES = ("threshold", ORACLE, "uniform", "lfu")
MEASURES = ("bytes", "plan", "formula")
DEFAULT_FILE_SIZE = "64KiB"
