from tests.stages.small_recipe import recipe

__all__ = ["recipe"]
