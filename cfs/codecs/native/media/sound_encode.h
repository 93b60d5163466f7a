#ifndef CFS_MEDIA_SOUND_ENCODE_H
#define CFS_MEDIA_SOUND_ENCODE_H

#include "frame.h"

media_encoder sound_encode;

#endif
