"""bumpless schema"""

import bumpless as bl
from bumpless.cli.printing import print_json


def command() -> None:
    """Print the JSON Schema of scenario files, for an editor."""
    print_json({"$schema": "https://json-schema.org/draft/2020-12/schema"} | bl.Scenario.model_json_schema())
