// Runs the CUDA back end's launches on the host, thread after thread, as ops of their own.
#include <torch/csrc/stable/library.h>

#include "cuda/grid.h"

namespace torch_sps {
namespace {

int64_t launches = 0;
int64_t first_block = 0;  // earlier blocks are skipped, so a test can reach a huge tensor's end

struct Host {
  template <class Item>
  static void launch(const Launch<Item>& work) {
    ++launches;
    // Backwards, since a GPU promises no order.
    for (int64_t block = work.blocks() - 1; block >= first_block; --block) {
      for (int thread = kThreads - 1; thread >= 0; --thread) work.run_thread(block, thread);
    }
  }
};

template <class Plan>
using HostBackend = GridBackend<Host, Plan>;

int64_t count_launches() { return launches; }

void start_at_element(int64_t element) { first_block = element / (kThreads * kElementsPerThread); }

}  // namespace

STABLE_TORCH_LIBRARY(cuda_on_host, m) {
  declare(m);
  m.def("count_launches() -> int");
  m.def("start_at_element(int element) -> ()");
}

STABLE_TORCH_LIBRARY_IMPL(cuda_on_host, CompositeExplicitAutograd, m) {
  implement<HostBackend>(m);
  m.impl("count_launches", TORCH_BOX(&count_launches));
  m.impl("start_at_element", TORCH_BOX(&start_at_element));
}

}  // namespace torch_sps
