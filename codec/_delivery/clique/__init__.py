"""The search for XORs of any symbols of which each receiver holds all but its own.

The paper XORs symbols only if their holders match exactly, which is rare among many users. Here a
*node* is one member's want of one symbol, and a *group* is some nodes that one XOR serves. `graph`
has the nodes, and the groups so far. Each of the `passes` runs a `search` around every node that is
still free. `delivery` puts the result on the wire.
"""
