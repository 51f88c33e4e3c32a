"""The options of every command, one module a topic. Standard library only, so that help is quick."""
