#ifdef __x86_64__
#include "cpu/loops_body.h"

const torch_sps::LoopsByType torch_sps::kAvx2Loops = kLoops;
#endif
