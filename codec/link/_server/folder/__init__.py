"""A folder as a server's source: it is watched, learned from, and remembered across restarts.

News flows one way, through a thread for each stage, so that none holds up the others:

1. `watcher` says which names may have changed, from the file system's events and from rescans.
2. `tracker` waits until such a file has settled, and then hashes it.
3. `librarian` takes the settled files and what clients took, asks the learner for tiers, writes
   the `state`, and makes a revision.
4. `source` hands the revisions to the server. Until then, a file goes directly.
"""
