from tests.small_recipe import recipe

__all__ = ["recipe"]
