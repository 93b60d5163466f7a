#include "lzss.h"

const cfs_kernel *const cfs_lz_kernels[] = {&cfs_lzss, NULL};
