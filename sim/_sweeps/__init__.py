"""Many runs: where they are carried out, and the folder that they resume from."""
