#ifndef CFS_MODEL_KERNELS_H
#define CFS_MODEL_KERNELS_H

#include "kernel.h"

extern const cfs_kernel cfs_ppm_kernel, cfs_mix_kernel;

#endif
