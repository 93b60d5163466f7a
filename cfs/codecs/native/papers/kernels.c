#include "kernel.h"

const cfs_kernel *const cfs_paper_kernels[] = {NULL};
