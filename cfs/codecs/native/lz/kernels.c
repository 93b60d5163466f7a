#include "kernel.h"

const cfs_kernel *const cfs_lz_kernels[] = {NULL};
