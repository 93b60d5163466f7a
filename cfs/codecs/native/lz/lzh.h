/* `lzh`: an optimal parse in canonical Huffman codes. */
#ifndef CFS_LZ_LZH_H
#define CFS_LZ_LZH_H

#include "kernel.h"

extern const cfs_kernel cfs_lzh;

#endif
