"""The deliveries that send a message for each subset of the members.

`holder_sets` groups each wanted file's symbols by who holds them. Each group that a member lacks is
its piece of one subset's message, and `schedule` lays those messages out. Of the two `deliveries`,
one sends them all, and one leaves out those that receivers can rebuild. Large symbols are moved by
way of a list. For small ones a list would outweigh them, so `streaming` and `radix` move them in
the file's order.
"""
