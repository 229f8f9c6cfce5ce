"""Control structure design: plants and gain matrices in; analyses, ranked structures and tunings out.

`__init__.pyi` lists the public names. They load on first use.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
