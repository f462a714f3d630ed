"""The search for XORs of any symbols of which each receiver holds all but its own.

The paper XORs symbols only if their holders match exactly, which is rare among many users. Here a
*node* is one member's want of one symbol, and a *group* is some nodes that one XOR serves. The
`graph` has the nodes, and the `cover` has the groups so far. `strategy` chooses `passes`, each of
which runs a `search` around every node that is still free. `packing` puts the result on the wire.
"""
