"""Names that a command line needs before it has loaded anything heavy."""

DELIVERIES = ("auto", "subset", "leaders", "clique", "uncoded")
