// Cuts the tensors into pieces, and shares those among torch's threads.
#pragma once

#include <torch/csrc/stable/ops.h>

#include <algorithm>
#include <vector>

#include "cpu/loops.h"

#ifdef __x86_64__
#include <xmmintrin.h>
#endif

namespace torch_sps {

// Pieces depend on the tensors alone, and their sums are combined in order, so the result is the
// same for any number of threads.
inline constexpr int64_t kPiece = 32768;

// State that decays, such as the moments of a dead unit, ends among the denormal numbers, on which
// many CPUs are far slower. While this lives, the thread reads and writes them as zero.
class FlushDenormals {
#if defined(__x86_64__)
  const unsigned saved_ = _mm_getcsr();

 public:
  FlushDenormals() { _mm_setcsr(saved_ | 0x8040); }
  ~FlushDenormals() { _mm_setcsr(saved_); }
#elif defined(__aarch64__)
  uint64_t saved_;

 public:
  FlushDenormals() {
    asm volatile("mrs %0, fpcr" : "=r"(saved_));
    asm volatile("msr fpcr, %0" : : "r"(saved_ | (uint64_t{1} << 24)));
  }
  ~FlushDenormals() { asm volatile("msr fpcr, %0" : : "r"(saved_)); }
#endif
};

template <class Job>
struct Piece {
  Range<Job> range;
  int job;
  int64_t elements_before;  // in all earlier pieces

  int64_t size() const { return range.end - range.begin; }
  int64_t elements_through() const { return elements_before + size(); }
};

template <class Job>
struct Pieces : std::vector<Piece<Job>> {
  int64_t elements() const { return this->empty() ? 0 : this->back().elements_through(); }

  template <class Plan>
  void cut(const Plan& plan, int job_index, int64_t length) {
    const Job& job = plan.jobs[job_index];
    const auto* operators = plan.operators.data() + job.first_operator;
    for (int64_t begin = 0; begin < job.size; begin += length) {
      const Range<Job> range{&job, operators, begin, std::min(job.size, begin + length)};
      this->push_back({range, job_index, elements()});
    }
  }

  // Calls `work(piece, its index)`. Threads get equal numbers of elements, not of pieces, since
  // those differ in size.
  template <class Work>
  void in_parallel(const Work& work) const {
    if (this->empty()) return;
    torch::stable::parallel_for(0, elements(), kPiece, [&](int64_t begin, int64_t end) {
      [[maybe_unused]] const FlushDenormals flush;
      const auto is_earlier = [&](const Piece<Job>& p) { return p.elements_before < begin; };
      auto piece = std::partition_point(this->begin(), this->end(), is_earlier);
      for (; piece != this->end() && piece->elements_before < end; ++piece) {
        work(*piece, piece - this->begin());
      }
    });
  }
};

}  // namespace torch_sps
