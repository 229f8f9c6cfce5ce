from dataclasses import replace

from bumpless.engine.compiler import stored
from bumpless.engine.compiler.kernel import Kernel, object_code, processor
from bumpless.engine.compiler.program import Program

TWICE = """
define i64 @twice(i64 %x) {
  %y = add i64 %x, %x
  ret i64 %y
}"""
CALLER = """
declare i64 @twice(i64)
define i64 @room() {
  ret i64 0
}
define i64 @advance(ptr %memory, ptr %records, ptr %counters, i64 %steps) {
  %y = call i64 @twice(i64 %steps)
  ret i64 %y
}"""


def test_the_objects_of_a_kernel_call_each_other_and_are_loaded_only_all_together(folder):
    key, objects = "a" * 64, [object_code(ir, processor()) for ir in (CALLER, TWICE)]
    stored.save(key, Program(), objects)
    program, loaded = stored.load(key, Program)
    kernel = Kernel(program, objects=loaded)
    assert kernel.advance(None, None, None, 21) == 42
    (folder / f"{objects[1].key}.kernel").unlink()
    assert stored.load(key, Program) is None


def test_the_same_instructions_are_compiled_again_for_another_processor():
    generic = replace(processor(), name="generic", features="")
    with_features = replace(generic, features="+neon" if "neon" in processor().features else "+sse2")
    targets = {processor(), generic, with_features}
    assert len({object_code(TWICE, target).key for target in targets}) == len(targets)
