"""The fixed text of the LLVM IR.

The kernel is `i64 @advance(ptr memory, ptr records, ptr counters, ptr room, i64 steps)`. It takes up to
`steps` steps and returns how many; it stops early when a lane halts or the records are full.
`memory` is [slot][lane], `records` is [row][1 + column][lane] with a first column that marks the
lanes which the row is for, and `counters` holds the steps ever taken, the rows, and their limit.
`room` is [slot][lane] too, with as many slots as `i64 @room()` says: temporaries, then scratch for pieces.
"""

# {F}, {I} and {M} are the types of numbers, integers and masks; {S} is an intrinsic's suffix.
INTEGER_RESULTS = {
    "bits": "bitcast {F} {0} to {I}",
    "integer_add": "add {I} {0}, {1}",
    "integer_mul": "mul {I} {0}, {1}",
    "bit_and": "and {I} {0}, {1}",
    "bit_or": "or {I} {0}, {1}",
    "bit_xor": "xor {I} {0}, {1}",
    "shift_left": "shl {I} {0}, {1}",
    "shift_right": "lshr {I} {0}, {1}",
}
INSTRUCTIONS = {
    "add": "fadd {F} {0}, {1}",
    "sub": "fsub {F} {0}, {1}",
    "mul": "fmul {F} {0}, {1}",
    "neg": "fneg {F} {0}",
    "div": "fdiv {F} {0}, {1}",
    "reciprocal": "fdiv {F} {one}, {0}",
    "fma": "call {F} @llvm.fma.{S}({F} {0}, {F} {1}, {F} {2})",
    "sqrt": "call {F} @llvm.sqrt.{S}({F} {0})",
    "abs": "call {F} @llvm.fabs.{S}({F} {0})",
    "floor": "call {F} @llvm.floor.{S}({F} {0})",
    "ceil": "call {F} @llvm.ceil.{S}({F} {0})",
    "copysign": "call {F} @llvm.copysign.{S}({F} {0}, {F} {1})",
    "lt": "fcmp olt {F} {0}, {1}",
    "le": "fcmp ole {F} {0}, {1}",
    "eq": "fcmp oeq {F} {0}, {1}",
    "ne": "fcmp une {F} {0}, {1}",
    "not": "xor {M} {0}, {true}",
    "and": "and {M} {0}, {1}",
    "or": "or {M} {0}, {1}",
    "select": "select {M} {0}, {F} {1}, {F} {2}",
    "from_bits": "bitcast {I} {0} to {F}",
    **INTEGER_RESULTS,
}
ADVANCE = """\
define i64 @room() nounwind {{
ret i64 {room}
}}
define i64 @advance(
  ptr noalias %memory, ptr noalias %records, ptr noalias %counters, ptr noalias %room, i64 %steps
) #0 {{
entry:
%scratch = getelementptr inbounds {number}, ptr %room, i64 {temporaries}
%constants = load volatile ptr, ptr @table.at
%rows.at = getelementptr i64, ptr %counters, i64 1
%limit.at = getelementptr i64, ptr %counters, i64 2
%first = load i64, ptr %counters
br label %step
step:
%done = phi i64 [0, %entry], [%next, %latch]
%tick = add i64 %first, %done
{body}
br label %latch
latch:
%next = add i64 %done, 1
%rows = load i64, ptr %rows.at
%limit = load i64, ptr %limit.at
%full = icmp sge i64 %rows, %limit
%finished = icmp sge i64 %next, %steps
%enough = or i1 %full, %finished
%stop = or i1 %enough, {halt}
br i1 %stop, label %exit, label %step
exit:
%last = add i64 %first, %next
store i64 %last, ptr %counters
ret i64 %next
}}
"""
ROUTINE = """\
define void @{name}(ptr noalias %memory, ptr noalias %scratch, i64 %tick, i64 %lanes) #0 {{
%constants = load volatile ptr, ptr @table.at
{body}
ret void
}}"""
# Without alignstack, spilt vectors straddle cache lines or not as the caller's stack happens to lie.
MODULE = """\
{function}
attributes #0 = {{ nounwind alignstack=64 "min-legal-vector-width"="512" "prefer-vector-width"="512" }}
@table = private constant [{count} x i64] [{constants}], align 64
@table.at = private global ptr @table
{declarations}
"""
# A piece never writes a slot that it reads. Telling LLVM so, by a second name, cuts its time by a third.
PIECE = """\
define internal void @{name}(
  ptr noalias readonly %memory, ptr noalias readonly %earlier, ptr noalias %scratch,
  ptr noalias readonly %constants
) noinline #0 {{
{body}
ret void
}}"""
