; The loops around a kernel's own functions `load`, `step`, `result`, `write` and `refill`.
; cpu.py fills in the names that follow a dollar sign.

;;; copy: `count` numbers, with a stride in bytes on each side.
define internal void @copy$size(ptr %to, i64 %to.stride, ptr %from, i64 %from.stride, i64 %count) nounwind {
begin:
  br label %next
next:
  %target = phi ptr [%to, %begin], [%target.next, %next]
  %source = phi ptr [%from, %begin], [%source.next, %next]
  %left = phi i64 [%count, %begin], [%left.next, %next]
  %number = load i$bits, ptr %source
  store i$bits %number, ptr %target
  %target.next = getelementptr i8, ptr %target, i64 %to.stride
  %source.next = getelementptr i8, ptr %source, i64 %from.stride
  %left.next = sub i64 %left, 1
  %more = icmp ne i64 %left.next, 0
  br i1 %more, label %next, label %end
end:
  ret void
}

;;; fetch: `count` vectors, whose lanes come from rows at these offsets.
define internal void @fetch.$kind(ptr %to, ptr %from, <$lanes x i32> %offsets, i64 %count) nounwind {
begin:
  $rows
  br label %next
next:
  %entry = phi i64 [0, %begin], [%entry.next, %next]
  $reads
  %target = getelementptr [$stride x i8], ptr %to, i64 %entry
  store $stored %vector, ptr %target
  %entry.next = add i64 %entry, 1
  %more = icmp ne i64 %entry.next, %count
  br i1 %more, label %next, label %end
end:
  ret void
}

;;; number: a frame begins with its lanes' jobs. Lanes that are left over repeat the last job.
define internal void @number(ptr %frame, i32 %first, i32 %used) nounwind {
  %last = sub i32 %used, 1
  %first.one = insertelement <$lanes x i32> poison, i32 %first, i32 0
  %last.one = insertelement <$lanes x i32> poison, i32 %last, i32 0
  %firsts = shufflevector <$lanes x i32> %first.one, <$lanes x i32> poison, <$lanes x i32> zeroinitializer
  %lasts = shufflevector <$lanes x i32> %last.one, <$lanes x i32> poison, <$lanes x i32> zeroinitializer
  %counted = add <$lanes x i32> %firsts, <$counting>
  %jobs = call <$lanes x i32> @llvm.smin.v${lanes}i32(<$lanes x i32> %counted, <$lanes x i32> %lasts)
  store <$lanes x i32> %jobs, ptr %frame
  ret void
}

;;; each: jobs that all take as long, a vector at a time.
define internal void @run(ptr %frame, ptr %arrays, i32 %used) nounwind {
begin:
  br label %next
next:
  %job = phi i32 [0, %begin], [%job.next, %write]
  %lane = urem i32 %job, $lanes
  %is.first = icmp eq i32 %lane, 0
  br i1 %is.first, label %compute, label %write
compute:
  call void @number(ptr %frame, i32 %job, i32 %used)
  call void @result(ptr %frame, ptr %arrays)
  br label %write
write:
  call void @write(ptr %frame, ptr %arrays, i32 %lane, i32 %job)
  %job.next = add i32 %job, 1
  %more = icmp slt i32 %job.next, %used
  br i1 %more, label %next, label %end
end:
  ret void
}

;;; queue: a lane that is done takes the next job, from a second frame that is loaded a vector at a time.
define internal void @run(ptr %frame, ptr %arrays, i32 %used) nounwind {
begin:
  %loaded = getelementptr i8, ptr %frame, i64 $frame
  call void @number(ptr %frame, i32 0, i32 %used)
  call void @load(ptr %frame, ptr %arrays)
  %filled = call i32 @llvm.smin.i32(i32 %used, i32 $lanes)
  %beyond = shl i32 1, %filled
  %busy.first = sub i32 %beyond, 1
  br label %test
test:
  %busy = phi i32 [%busy.first, %begin], [%busy, %step], [%busy.next, %served]
  %taken = phi i32 [$lanes, %begin], [%taken, %step], [%taken.next, %served]
  $going
  %going.bits = zext i$lanes %going to i32
  %idle = xor i32 %going.bits, -1
  %ended = and i32 %busy, %idle
  %any.ended = icmp ne i32 %ended, 0
  br i1 %any.ended, label %results, label %step
step:
  call void @step(ptr %frame, ptr %arrays)
  br label %test
results:
  call void @result(ptr %frame, ptr %arrays)
  br label %serve
serve:
  %waiting = phi i32 [%ended, %results], [%waiting.next, %onward]
  %busy.now = phi i32 [%busy, %results], [%busy.next, %onward]
  %taken.now = phi i32 [%taken, %results], [%taken.next, %onward]
  %lane = call i32 @llvm.cttz.i32(i32 %waiting, i1 true)
  %bit = shl i32 1, %lane
  %job.at = getelementptr i32, ptr %frame, i32 %lane
  %job = load i32, ptr %job.at
  call void @write(ptr %frame, ptr %arrays, i32 %lane, i32 %job)
  %busy.less = xor i32 %busy.now, %bit
  %any.left = icmp slt i32 %taken.now, %used
  br i1 %any.left, label %take, label %onward
take:
  %from = urem i32 %taken.now, $lanes
  %is.first = icmp eq i32 %from, 0
  br i1 %is.first, label %load, label %refill
load:
  call void @number(ptr %loaded, i32 %taken.now, i32 %used)
  call void @load(ptr %loaded, ptr %arrays)
  br label %refill
refill:
  call void @refill(ptr %frame, ptr %arrays, i32 %lane, ptr %loaded, i32 %from)
  store i32 %taken.now, ptr %job.at
  br label %onward
onward:
  %busy.next = phi i32 [%busy.now, %refill], [%busy.less, %serve]
  %taken.next = add i32 %taken.now, 1
  %waiting.next = xor i32 %waiting, %bit
  %more = icmp ne i32 %waiting.next, 0
  br i1 %more, label %serve, label %served
served:
  %any.busy = icmp ne i32 %busy.next, 0
  br i1 %any.busy, label %test, label %end
end:
  ret void
}

;;; handler: XLA's foreign function interface, by the layout of version 0.1 of xla/ffi/api/c_api.h.
%List = type {i64, ptr, i64, ptr, ptr}                     ; the last is its buffers
%Call = type {i64, ptr, ptr, ptr, i32, %List, %List}       ; its extension; arguments and results
%Buffer = type {i64, ptr, i32, ptr}                        ; the last is its data
%Extension = type {i64, i32, ptr, ptr}                     ; its kind; for kind 1, the metadata
%Metadata = type {i64, {i64, ptr, i32, i32}, i32}          ; the version and the traits

define ptr @handler(ptr %call) nounwind {
begin:
  %arrays = alloca [$arrays x ptr]
  %extension.at = getelementptr %Call, ptr %call, i32 0, i32 1
  %extension = load ptr, ptr %extension.at
  %is.plain = icmp eq ptr %extension, null
  br i1 %is.plain, label %collect, label %extended
extended:
  %kind.at = getelementptr %Extension, ptr %extension, i32 0, i32 1
  %kind = load i32, ptr %kind.at
  %is.asked = icmp eq i32 %kind, 1
  br i1 %is.asked, label %describe, label %collect
describe:
  %metadata.at = getelementptr %Extension, ptr %extension, i32 0, i32 3
  %metadata = load ptr, ptr %metadata.at
  %version.at = getelementptr %Metadata, ptr %metadata, i32 0, i32 1
  store {i64, ptr, i32, i32} {i64 24, ptr null, i32 0, i32 1}, ptr %version.at
  %traits.at = getelementptr %Metadata, ptr %metadata, i32 0, i32 2
  store i32 0, ptr %traits.at
  br label %end
collect:
  %place = phi i64 [0, %begin], [0, %extended], [%place.next, %collect]
  %is.given = icmp slt i64 %place, $given
  %arguments.at = getelementptr %Call, ptr %call, i32 0, i32 5, i32 4
  %results.at = getelementptr %Call, ptr %call, i32 0, i32 6, i32 4
  %list.at = select i1 %is.given, ptr %arguments.at, ptr %results.at
  %list = load ptr, ptr %list.at
  %later = sub i64 %place, $given
  %index = select i1 %is.given, i64 %place, i64 %later
  %buffer.at = getelementptr ptr, ptr %list, i64 %index
  %buffer = load ptr, ptr %buffer.at
  %data.at = getelementptr %Buffer, ptr %buffer, i32 0, i32 3
  %data = load ptr, ptr %data.at
  %array.at = getelementptr ptr, ptr %arrays, i64 %place
  store ptr %data, ptr %array.at
  %place.next = add i64 %place, 1
  %more = icmp slt i64 %place.next, $arrays
  br i1 %more, label %collect, label %collected
collected:
  %used.at = load ptr, ptr %arrays
  %used = load i32, ptr %used.at
  %any = icmp sgt i32 %used, 0
  br i1 %any, label %work, label %end
work:
  ; The last array is the scratch. The frame begins at its first whole line of the cache.
  %past = getelementptr i8, ptr %data, i64 63
  %frame = call ptr @llvm.ptrmask.p0.i64(ptr %past, i64 -64)
  call void @run(ptr %frame, ptr %arrays, i32 %used)
  br label %end
end:
  ret ptr null
}
