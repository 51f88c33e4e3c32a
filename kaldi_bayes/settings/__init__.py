"""The options of the commands, one module a topic. Standard library only, so help is quick."""
