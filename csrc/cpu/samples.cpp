// Copies and compares the samples by which torch_sps/sps/_writes.py notices written weights.
//
// It is given addresses, since passing many small tensors would cost more than the work. And it
// shares the work among the threads as a step does, so each finds its weights in its own cache.
#include <torch/csrc/stable/library.h>
#include <torch/csrc/stable/ops.h>

#include <algorithm>
#include <atomic>
#include <cstring>

#include "cpu/pieces.h"

namespace torch_sps {
namespace {

constexpr int kAhead = 16;  // blocks, each of which may be on another page

// In bytes: `count` blocks of `length`, `stride` apart, which are at `start` in the copy.
struct Sample {
  int64_t address, count, length, stride, start;
};

// If it `renews`, writes the copy. Otherwise returns whether the samples still equal it.
bool follow_samples(torch::stable::Tensor table, torch::stable::Tensor copy, bool renews) {
  STD_TORCH_CHECK(table.is_contiguous() && table.element_size() * table.size(1) == sizeof(Sample) &&
                      copy.is_contiguous(),
                  "expected a row of five int64 for each sample");
  const auto* first = static_cast<const Sample*>(table.const_data_ptr());
  const Sample* last = first + table.size(0);
  auto* const kept = static_cast<char*>(copy.mutable_data_ptr());
  const int64_t item = copy.element_size();
  std::atomic<bool> is_same = true;
  torch::stable::parallel_for(0, copy.numel(), kPiece, [&](int64_t begin, int64_t end) {
    const auto is_earlier = [&](const Sample& each) { return each.start < begin * item; };
    for (auto* at = std::partition_point(first, last, is_earlier); at < last; ++at) {
      if (at->start >= end * item) break;
      for (int64_t block = 0; block < at->count; ++block) {
        const auto* now = reinterpret_cast<const char*>(at->address + block * at->stride);
        char* then = kept + at->start + block * at->length;
        if (block + kAhead < at->count) __builtin_prefetch(now + kAhead * at->stride);
        if (renews)
          std::memcpy(then, now, at->length);
        else if (std::memcmp(then, now, at->length))
          is_same = false;
      }
    }
  });
  return is_same;
}

}  // namespace

STABLE_TORCH_LIBRARY_FRAGMENT(torch_sps, m) {
  m.def("follow_samples(Tensor table, Tensor(a!) copy, bool renews) -> bool");
}

STABLE_TORCH_LIBRARY_IMPL(torch_sps, CPU, m) {
  m.impl("follow_samples", TORCH_BOX(&follow_samples));
}

}  // namespace torch_sps
