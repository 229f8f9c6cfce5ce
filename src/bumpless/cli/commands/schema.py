"""bumpless schema"""

from bumpless.cli.printing import print_json


def command() -> None:
    """Print the JSON Schema of scenario files, for an editor."""
    from bumpless.scenarios.scenario import Scenario

    print_json({"$schema": "https://json-schema.org/draft/2020-12/schema"} | Scenario.model_json_schema())
