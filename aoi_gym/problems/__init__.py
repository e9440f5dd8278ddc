"""Code that handles a problem of either model: the named tasks, and finding and solving one."""
