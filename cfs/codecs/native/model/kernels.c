#include "kernel.h"

const cfs_kernel *const cfs_model_kernels[] = {NULL};
