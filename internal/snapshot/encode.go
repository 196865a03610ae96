package snapshot

import "encoding/binary"

// The first two bytes of every Meta piece are the version and one of the tags.
const (
	version = 1

	tagLeaf         = 'L'
	tagInner        = 'I'
	tagContinuation = 'C'
)

// Limits of the format. Together they keep a leaf under chunker.MaxPiece.
const (
	// MaxPath bounds the bytes of a path, and of a symlink's target.
	MaxPath = 32 << 10
	// MaxXattrs bounds the bytes of an entry's extended attributes, names included.
	MaxXattrs = 1 << 20

	maxXattrCount = 1 << 15
	maxExtents    = 4096 // in an entry or a continuation
	maxRecords    = 8192 // in a leaf or an inner node
	maxPathBytes  = 8 << 20
	maxLevel      = 32
	maxNesting    = 12 // of continuations
)

func appendString(b []byte, s string) []byte {
	return append(binary.AppendUvarint(b, uint64(len(s))), s...)
}

func appendPath(b []byte, previous, path string) []byte {
	n := sharedPrefix(previous, path)
	return appendString(binary.AppendUvarint(b, uint64(n)), path[n:])
}

func appendNumbers(b []byte, numbers ...uint32) []byte {
	for _, n := range numbers {
		b = binary.AppendUvarint(b, uint64(n))
	}
	return b
}

func appendEntry(b []byte, e *Entry) []byte {
	b = appendNumbers(b, uint32(e.Type), UnixMode(e.Mode), e.UID, e.GID)
	b = binary.AppendVarint(b, e.ModTime.Unix())
	b = appendNumbers(b, uint32(e.ModTime.Nanosecond()), uint32(len(e.Xattrs)))
	for _, x := range e.Xattrs {
		b = appendString(appendString(b, x.Name), string(x.Value))
	}
	if e.Type == Dir {
		return b
	}
	b = appendNumbers(b, e.Origin.Volume, e.Origin.Links)
	b = binary.AppendUvarint(b, e.Origin.Inode)
	b = binary.AppendVarint(b, e.Origin.ChangeSecond)
	b = appendNumbers(b, e.Origin.ChangeNano)
	switch e.Type {
	case File:
		b = appendExtents(b, e.Content)
	case Symlink:
		b = appendString(b, e.Target)
	case CharDevice, BlockDevice:
		b = appendNumbers(b, e.Major, e.Minor)
	}
	return b
}

func appendExtents(b []byte, extents []Extent) []byte {
	b = binary.AppendUvarint(b, uint64(len(extents)))
	for _, x := range extents {
		b = binary.AppendUvarint(append(b, byte(x.Kind)), uint64(x.Length))
		if x.Kind != Hole {
			b = append(b, x.ID[:]...)
		}
	}
	return b
}
