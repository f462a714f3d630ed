"""Names that the command line needs before it has loaded anything heavy."""

ORACLE = "oracle"
DESIGNED = "designed"
LFU = "lfu"
POLICIES = ("threshold", "bayes", DESIGNED, ORACLE, "uniform", LFU, "lru")
DEFAULT_POLICIES = ("threshold", ORACLE, "uniform", LFU)
MEASURES_IN_BYTES = ("bytes", "plan")
MEASURES = (*MEASURES_IN_BYTES, "formula")
FORMATS = (
    "parquet", "oracle-general", "w3c", "jsonl", "vhost", "ingress-nginx", "clf", "s3", "alb",
    "elb", "haproxy", "squid", "bunny", "addresses", "arc", "pageviews", "uniq",
    "weights", "movielens", "twitter", "webcachesim", "list", "table",
)  # fmt: skip
TRACE_SIZES = "trace"
DEFAULT_FILE_SIZE = "64KiB"
