"""Values by key in a store's file, and the index that says where they lie."""
