package state

import (
	"errors"
	"fmt"
	"hash/crc32"
	"os"

	"github.com/ringvault/ringvault/chord"
	"github.com/ringvault/ringvault/protocol"
)

// A frame is the bucket of one body: a single leaf with the keys "about" and
// "body". A chunk file is only added to, so bbolt never moves that leaf, and a
// frame can be read, or found again, without any other page of its file.
const (
	aboutKey = "about"
	bodyKey  = "body"
	// labelOffset is where the value of "about" begins in the frame's first page.
	labelOffset = pageHead + 2*elementSize + len(aboutKey)
)

// The layout of a label, which is the value of "about".
const (
	labelMagic = "RVC\x01" // the last byte is the format
	droppedAt  = 4         // 1 byte, which the checksum leaves out
	labelSumAt = 5         // 4 bytes, of all that follows
	ordinalAt  = 9         // 4 bytes; then shard, perceived, surplus, and the descriptor's size in 2
	labelHead  = 18

	// smallestFrame keeps bbolt from storing a small bucket inside its parent, where it would move.
	smallestFrame = pageSize/4 + 1
)

// location is where a frame lies.
type location struct {
	file  fileNumber
	page  uint32
	label uint16 // the label's size
}

func (s location) start() int64 { return int64(s.page) * pageSize }

func (s location) bodyStart() int64 { return s.start() + int64(labelOffset+int(s.label)+len(bodyKey)) }

// extent is the bytes of whole pages that a frame takes.
func extent(label, body int) int64 {
	return int64(labelOffset+label+len(bodyKey)+body+pageSize-1) / pageSize * pageSize
}

// label is stored in front of each body, and has all that is needed to index the body again.
type label struct {
	descriptor protocol.Descriptor
	shard      protocol.Shard
	standing   protocol.Standing // when the frame was written
	ordinal    uint32            // among the frames of its file, from 1
	dropped    bool
}

func (l label) copy() Copy {
	d := l.descriptor
	return Copy{ID: d.ID(), File: d.File, Number: d.Number, Degree: d.Degree, Shard: l.shard, Size: uint32(d.BodyLength()), Standing: l.standing}
}

func labelSize(descriptor, body int) int { return max(labelHead+descriptor, smallestFrame-body) }

func (l label) encode() ([]byte, error) {
	d, err := l.descriptor.MarshalBinary()
	if err != nil {
		return nil, err
	}
	b := make([]byte, labelSize(len(d), l.descriptor.BodyLength()))
	copy(b, labelMagic)
	be.PutUint32(b[ordinalAt:], l.ordinal)
	b[13], b[14], b[15] = byte(l.shard), l.standing.Perceived, flagByte(l.standing.Surplus)
	be.PutUint16(b[16:], uint16(len(d)))
	copy(b[labelHead:], d)
	be.PutUint32(b[labelSumAt:], crc32.Checksum(b[ordinalAt:labelHead+len(d)], castagnoli))
	return b, nil
}

// decodeLabel reads the label at the start of b, and gives its size.
func decodeLabel(b []byte) (l label, size int, ok bool) {
	if len(b) < labelHead || string(b[:len(labelMagic)]) != labelMagic {
		return l, 0, false
	}
	d := subslice(b, labelHead, uint32(be.Uint16(b[16:])))
	if d == nil || be.Uint32(b[labelSumAt:]) != crc32.Checksum(b[ordinalAt:labelHead+len(d)], castagnoli) {
		return l, 0, false
	}
	if l.descriptor.UnmarshalBinary(d) != nil {
		return l, 0, false
	}
	l.dropped, l.ordinal, l.shard = b[droppedAt] == droppedMark, be.Uint32(b[ordinalAt:]), protocol.Shard(b[13])
	l.standing = protocol.Standing{Perceived: b[14], Surplus: b[15] != 0}
	return l, labelSize(len(d), l.descriptor.BodyLength()), true
}

// droppedMark is many bits from 0, so that rot is unlikely to write it.
const droppedMark = 0xDD

// asDamage wraps a read error in ErrDamaged if it means that the data is gone. Transient errors
// stay as they are, so that they drop no copy.
func asDamage(err error) error {
	if isDataLoss(err) && !errors.Is(err, ErrDamaged) {
		return fmt.Errorf("%w: %w", ErrDamaged, err)
	}
	return err
}

func readLabel(f *os.File, id chord.ID, at location) (label, error) {
	b := make([]byte, at.label)
	if _, err := f.ReadAt(b, at.start()+int64(labelOffset)); err != nil {
		return label{}, asDamage(err)
	}
	l, _, ok := decodeLabel(b)
	if !ok || l.descriptor.ID() != id {
		return label{}, fmt.Errorf("%w: its label is not in its place", ErrDamaged)
	}
	return l, nil
}

// readBody reads a body, into buf if it fits, and checks its hash.
func readBody(f *os.File, l label, at location, buf []byte) ([]byte, error) {
	body := withLength(buf, l.descriptor.BodyLength())
	if _, err := f.ReadAt(body, at.bodyStart()); err != nil {
		return nil, asDamage(err)
	}
	if err := l.descriptor.Check(l.shard, body); err != nil {
		// err is not wrapped, because callers take protocol.ErrWrongBody for the fault of a sender.
		return nil, fmt.Errorf("%w: it fails its hash", ErrDamaged)
	}
	return body, nil
}

func readFrame(f *os.File, e entry, buf []byte) (label, []byte, error) {
	l, err := readLabel(f, e.ID, e.at)
	if err != nil {
		return l, nil, err
	}
	if l.shard != e.Shard {
		return l, nil, fmt.Errorf("%w: another shard is in its place", ErrDamaged)
	}
	body, err := readBody(f, l, e.at, buf)
	return l, body, err
}

// markDropped marks a frame so that a rebuild of state.db does not index it again. The mark is not
// synced: as long as state.db lasts, it alone says what is held.
func markDropped(f *os.File, e entry) error {
	if _, err := readLabel(f, e.ID, e.at); errors.Is(err, ErrDamaged) {
		return nil
	} else if err != nil {
		return err
	}
	_, err := f.WriteAt([]byte{droppedMark}, e.at.start()+int64(labelOffset+droppedAt))
	return err
}

// findFrames gives the live frames of a file that come after the given
// ordinal. It tries the start of each page and follows no pointer, so a bad
// page costs only the frame that it is part of.
func findFrames(f *os.File, file fileNumber, after uint32) ([]entry, error) {
	info, err := f.Stat()
	if err != nil {
		return nil, err
	}
	meta, err := readMeta(f)
	if err != nil && !errors.Is(err, errCorrupt) {
		return nil, err
	}
	var found []entry
	var body []byte
	page := make([]byte, pageSize)
	for at := (location{file: file, page: 2}); at.start() < info.Size(); {
		n, err := f.ReadAt(page, at.start())
		if err != nil && !isDataLoss(err) {
			return nil, err
		}
		l, size, ok := decodeLabel(page[min(n, labelOffset):n])
		if !ok {
			at.page++
			continue
		}
		at.label = uint16(size)
		e := entry{Copy: l.copy(), at: at}
		pages := uint32(e.extent() / pageSize)
		good := !l.dropped && l.ordinal > after && e.end() <= info.Size()
		// The body is checked wherever an interrupted commit can have left part of a frame: past
		// the end of the last whole commit or, for a small frame, in pages freed earlier.
		if good && (uint64(at.page+pages) > meta.pages || pages <= 16) {
			body = withLength(body, int(e.Size))
			_, err := readBody(f, l, at, body)
			if good = err == nil; !good && !errors.Is(err, ErrDamaged) {
				return nil, err
			}
		}
		if good {
			found = append(found, e)
		}
		at.page += pages
	}
	return found, nil
}
