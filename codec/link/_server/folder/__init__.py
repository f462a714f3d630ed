"""A folder as a server's source: it is watched, learned from, and remembered across restarts.

News flows one way, through a thread for each stage, so that none holds up the others:

1. `watcher` says which names may have changed, from the file system's events and from rescans.
2. `tracker` waits until such a file has settled, and then hashes it.
3. `publisher` takes the settled files and what clients took. It has the learner choose tiers for
   their `contents`, makes the next of the `manifests`, and writes the `state`.
4. `source` hands each revision to the server. Until then, a file goes directly.

Every stage sees the folder through a `view`, which leaves out the server's own files.
"""
