#include "lzh.h"
#include "lzss.h"

const cfs_kernel *const cfs_lz_kernels[] = {&cfs_lzss, &cfs_lzss_max, &cfs_lzh, NULL};
