; One launch of a GPU's kernel on the CPU. emulator.py adds `@start_thread`, `@keep_subnormals` and `@set_mode`.
;
; The kernel works on copies of its buffers, which lie in one arena with guard zones between them. All else in the arena
; is poison: bytes of all ones, which read as NaN or -1. So a wild read, or one of memory that was never written, spoils
; the results. After the launch each copy is poisoned again, and any byte that is then not poison shows a wild write.

; blocks, threads in a block, operands, buffers, bytes of the arena, and the first byte and the size of each copy
%Plan = type { i64, i64, i64, i64, i64, [0 x { i64, i64 }] }

declare ptr @malloc(i64)
declare void @free(ptr)
declare i32 @memcmp(ptr, ptr, i64)

define internal ptr @copy_of(ptr %arena, ptr %plan, i64 %number) nounwind {
  %first.at = getelementptr %Plan, ptr %plan, i64 0, i32 5, i64 %number, i32 0
  %first = load i64, ptr %first.at
  %copy = getelementptr i8, ptr %arena, i64 %first
  ret ptr %copy
}

define internal i64 @size_of(ptr %plan, i64 %number) nounwind {
  %size.at = getelementptr %Plan, ptr %plan, i64 0, i32 5, i64 %number, i32 1
  %size = load i64, ptr %size.at
  ret i64 %size
}

; XLA's own buffer. The plan comes before them all.
define internal ptr @original_of(ptr %buffers, i64 %number) nounwind {
  %original.at = getelementptr { ptr, [0 x ptr] }, ptr %buffers, i64 0, i32 1, i64 %number
  %original = load ptr, ptr %original.at
  ret ptr %original
}

define internal void @copy_operands(ptr %arena, ptr %plan, ptr %buffers, i64 %operands) nounwind {
start:
  br label %next
next:
  %number = phi i64 [0, %start], [%following, %next]
  %copy = call ptr @copy_of(ptr %arena, ptr %plan, i64 %number)
  %size = call i64 @size_of(ptr %plan, i64 %number)
  %original = call ptr @original_of(ptr %buffers, i64 %number)
  call void @llvm.memcpy.p0.p0.i64(ptr %copy, ptr %original, i64 %size, i1 false)
  %following = add i64 %number, 1
  %more = icmp slt i64 %following, %operands
  br i1 %more, label %next, label %end
end:
  ret void
}

; Copies the results out, and poisons each copy again, except that of an operand which has changed. It starts with the
; last buffer, since a result may share its copy with an operand.
define internal void @clear_copies(ptr %arena, ptr %plan, ptr %buffers, i64 %operands, i64 %count) nounwind {
start:
  br label %next
next:
  %left = phi i64 [%count, %start], [%number, %tail]
  %number = sub i64 %left, 1
  %copy = call ptr @copy_of(ptr %arena, ptr %plan, i64 %number)
  %size = call i64 @size_of(ptr %plan, i64 %number)
  %original = call ptr @original_of(ptr %buffers, i64 %number)
  %is_operand = icmp slt i64 %number, %operands
  br i1 %is_operand, label %compare, label %deliver
deliver:
  call void @llvm.memcpy.p0.p0.i64(ptr %original, ptr %copy, i64 %size, i1 false)
  br label %clear
compare:
  %order = call i32 @memcmp(ptr %original, ptr %copy, i64 %size)
  %is_intact = icmp eq i32 %order, 0
  br i1 %is_intact, label %clear, label %tail
clear:
  call void @llvm.memset.p0.i64(ptr %copy, i8 -1, i64 %size, i1 false)
  br label %tail
tail:
  %more = icmp sgt i64 %number, 0
  br i1 %more, label %next, label %end
end:
  ret void
}

; Runs the threads from the last to the first, and says whether it got through them with no Ctrl-C.
define internal i1 @run_grid(ptr %arena, ptr %plan, i64 %blocks, i64 %width, ptr %interrupts, i32 %before) nounwind {
start:
  %threads = mul i64 %blocks, %width
  %blocks.short = trunc i64 %blocks to i32
  br label %next
next:
  %left = phi i64 [%threads, %start], [%thread, %next]
  %thread = sub i64 %left, 1
  %block = udiv i64 %thread, %width
  %place = urem i64 %thread, %width
  %block.short = trunc i64 %block to i32
  %place.short = trunc i64 %place to i32
  call void @start_thread(i32 %block.short, i32 %blocks.short, i32 %place.short, ptr %arena, ptr %plan)
  %signals = load atomic i32, ptr %interrupts monotonic, align 4
  %is_quiet = icmp eq i32 %signals, %before
  %more = icmp sgt i64 %thread, 0
  %goes_on = and i1 %more, %is_quiet
  br i1 %goes_on, label %next, label %end
end:
  %is_done = xor i1 %more, true
  ret i1 %is_done
}

; The kernel of runtime.ll, which also has the meanings of the outcomes.
define internal i32 @run(ptr %buffers, ptr %scratch, ptr %next, i64 %cases, ptr %interrupts, i32 %before) nounwind #0 {
  %plan = load ptr, ptr %buffers
  %fields = load %Plan, ptr %plan
  %blocks = extractvalue %Plan %fields, 0
  %width = extractvalue %Plan %fields, 1
  %operands = extractvalue %Plan %fields, 2
  %count = extractvalue %Plan %fields, 3
  %bytes = extractvalue %Plan %fields, 4
  %arena = call ptr @malloc(i64 %bytes)
  %lacking = icmp eq ptr %arena, null
  br i1 %lacking, label %fail, label %launch
fail:
  ret i32 8
launch:
  call void @llvm.memset.p0.i64(ptr %arena, i8 -1, i64 %bytes, i1 false)
  call void @copy_operands(ptr %arena, ptr %plan, ptr %buffers, i64 %operands)
  %mode = call i32 @keep_subnormals()
  %is_done = call i1 @run_grid(ptr %arena, ptr %plan, i64 %blocks, i64 %width, ptr %interrupts, i32 %before)
  call void @set_mode(i32 %mode)
  call void @clear_copies(ptr %arena, ptr %plan, ptr %buffers, i64 %operands, i64 %count)

  ; All bytes are alike if each is the same as the one after it.
  %second = getelementptr i8, ptr %arena, i64 1
  %pairs = sub i64 %bytes, 1
  %order = call i32 @memcmp(ptr %arena, ptr %second, i64 %pairs)
  %is_clean = icmp eq i32 %order, 0
  call void @free(ptr %arena)
  %verdict = select i1 %is_clean, i32 0, i32 13
  %outcome = select i1 %is_done, i32 %verdict, i32 1
  ret i32 %outcome
}
