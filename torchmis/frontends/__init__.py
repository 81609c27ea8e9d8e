"""Models written for other libraries, each translated into a likelihood and a torch prior."""
