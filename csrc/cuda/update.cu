// Launches the work that grid.h describes. This file has been compiled, but never run on a GPU.
#include <cuda_runtime.h>
#include <torch/csrc/stable/accelerator.h>
#include <torch/csrc/stable/library.h>

#include "cuda/grid.h"

namespace torch_sps {
namespace {

struct Gpu {
  template <class Item>
  static void launch(const Launch<Item>& work);

  template <class Integer>
  static SPS_INLINE void add_atomically([[maybe_unused]] Integer* total,
                                        [[maybe_unused]] Integer value) {
#ifdef __CUDA_ARCH__
    atomicAdd(total, value);
#endif
  }

  template <class Phase>
  static SPS_INLINE void each_thread([[maybe_unused]] Phase phase) {
#ifdef __CUDA_ARCH__
    phase(static_cast<int>(threadIdx.x));
    __syncthreads();
#endif
  }
};

// Told nothing of how many blocks must share a multiprocessor, ptxas spills to fit one more.
template <class Item>
__global__ void __launch_bounds__(kThreads, Item::kResidentBlocks)
    kernel(const __grid_constant__ Launch<Item> work) {
  alignas(16) __shared__ typename Item::T cells[Item::kShared];
  work.template run_block<Gpu>(blockIdx.x, cells);
}

template <class Item>
void Gpu::launch(const Launch<Item>& work) {
  static_assert(sizeof work <= 32764, "CUDA's limit on a kernel's arguments");
  void* stream = nullptr;
  const int32_t device = torch::stable::accelerator::getCurrentDeviceIndex();
  TORCH_ERROR_CODE_CHECK(aoti_torch_get_current_cuda_stream(device, &stream));
  const auto blocks = static_cast<unsigned>(work.blocks());
  kernel<Item><<<blocks, kThreads, 0, static_cast<cudaStream_t>(stream)>>>(work);
  const cudaError_t status = cudaGetLastError();
  STD_TORCH_CHECK(status == cudaSuccess, "a kernel did not launch: ", cudaGetErrorString(status));
}

template <class Plan>
class CudaBackend : public GridBackend<Gpu, Plan> {
 public:
  explicit CudaBackend(Plan& plan) : GridBackend<Gpu, Plan>(plan), guard_(plan.device()) {}

 private:
  torch::stable::accelerator::DeviceGuard guard_;
};

}  // namespace

STABLE_TORCH_LIBRARY_IMPL(torch_sps, CUDA, m) { implement<CudaBackend>(m); }

}  // namespace torch_sps
