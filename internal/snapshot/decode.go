package snapshot

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"math"
	"strings"
	"time"

	"github.com/ringvault/ringvault/chunker"
)

// node is a decoded leaf (level 0) or inner node.
type node struct {
	level    int
	items    []item
	children []child
}

type item struct {
	path  string
	entry Entry
}

// child is a node that is known only by what its parent says of it.
type child struct {
	span
	id    chunker.PieceID
	level int // anyLevel for the root
}

const anyLevel = -1

// typicalRecord is a little under the bytes that a small file takes in a leaf.
const typicalRecord = 64

// decoder reads fields until the first error, and zeros after it.
type decoder struct {
	rest []byte
	err  error

	// The paths read so far in this piece.
	previous           string
	records, pathBytes int
}

func (d *decoder) fail(err error) {
	if d.err == nil {
		d.err = err
	}
	d.rest = nil
}

func (d *decoder) number(what string, limit uint64) uint64 {
	v, n := binary.Uvarint(d.rest)
	switch {
	case n <= 0:
		d.fail(malformed("%s is cut short or too long", what))
		return 0
	case v > limit:
		d.fail(malformed("%s is %d, and the limit is %d", what, v, limit))
		return 0
	}
	d.rest = d.rest[n:]
	return v
}

func (d *decoder) uint32(what string) uint32 { return uint32(d.number(what, math.MaxUint32)) }

func (d *decoder) time(what string) (second int64, nano uint32) {
	zigzag := d.number(what, math.MaxUint64)
	return int64(zigzag>>1) ^ -int64(zigzag&1), uint32(d.number(what, 999_999_999))
}

func (d *decoder) take(what string, n int) []byte {
	if n > len(d.rest) {
		d.fail(malformed("%s is cut short", what))
		return nil
	}
	b := d.rest[:n]
	d.rest = d.rest[n:]
	return b
}

func (d *decoder) bytes(what string, limit int) []byte {
	return d.take(what, int(d.number(what, uint64(limit))))
}

func (d *decoder) id() (id chunker.PieceID) {
	copy(id[:], d.take("a piece ID", len(id)))
	return id
}

func (d *decoder) tag() byte {
	head := d.take("the header", 2)
	if head == nil {
		return 0
	}
	if head[0] != version {
		d.fail(fmt.Errorf("the snapshot's tree has format version %d, and this program reads version %d: upgrade it",
			head[0], version))
	}
	return head[1]
}

func (d *decoder) path() string {
	shared := d.number("a shared prefix", uint64(len(d.previous)))
	path := d.previous[:shared] + string(d.bytes("a path", MaxPath))
	if err := checkPath(path); err != nil {
		d.fail(err)
	}
	if d.records > 0 && comparePaths(d.previous, path) >= 0 {
		d.fail(malformed("%q comes after %q", path, d.previous))
	}
	// The total length of the paths is bounded, or shared prefixes would let a small piece fill the
	// memory.
	d.previous, d.records, d.pathBytes = path, d.records+1, d.pathBytes+len(path)
	if d.records > maxRecords || d.pathBytes > maxPathBytes {
		d.fail(malformed("a piece holds too many paths"))
	}
	return path
}

func (d *decoder) entry() Entry {
	e := Entry{
		Type: Type(d.number("a type", uint64(BlockDevice))),
		Mode: FileMode(uint32(d.number("a mode", 0o7777))),
		UID:  d.uint32("a user"),
		GID:  d.uint32("a group"),
	}
	second, nano := d.time("a modification time")
	e.ModTime = time.Unix(second, int64(nano))
	e.Xattrs = d.xattrs()
	if e.Type == Dir {
		return e
	}
	e.Origin = Origin{Volume: d.uint32("a volume"), Links: d.uint32("a link count"), Inode: d.number("an inode", math.MaxUint64)}
	e.Origin.ChangeSecond, e.Origin.ChangeNano = d.time("a change time")
	switch e.Type {
	case File:
		e.Content, e.Size = d.extents()
	case Symlink:
		e.Target = string(d.bytes("a target", MaxPath))
		if e.Target == "" || strings.IndexByte(e.Target, 0) >= 0 {
			d.fail(malformed("a symlink has the target %q", e.Target))
		}
	case CharDevice, BlockDevice:
		e.Major, e.Minor = d.uint32("a major number"), d.uint32("a minor number")
	case FIFO:
	default:
		d.fail(malformed("an entry is of %s", e.Type))
	}
	return e
}

func (d *decoder) xattrs() []Xattr {
	var list []Xattr
	room, previous := MaxXattrs, ""
	for n := d.number("a count of attributes", maxXattrCount); n > 0 && d.err == nil; n-- {
		name := string(d.bytes("an attribute's name", room))
		value := bytes.Clone(d.bytes("an attribute's value", room-len(name)))
		if name <= previous || strings.IndexByte(name, 0) >= 0 {
			d.fail(malformed("the attribute %q is misnamed or out of order", name))
		}
		room, previous = room-len(name)-len(value), name
		list = append(list, Xattr{name, value})
	}
	return list
}

func (d *decoder) extents() (list []Extent, size int64) {
	for n := d.number("a count of extents", maxExtents); n > 0 && d.err == nil; n-- {
		x := Extent{Kind: ExtentKind(d.number("an extent's kind", uint64(Continuation)))}
		x.Length = int64(d.number("an extent's length", uint64(math.MaxInt64-size)))
		if x.Length == 0 || x.Kind == Bytes && x.Length > chunker.MaxPiece {
			d.fail(malformed("an extent has %d bytes", x.Length))
		}
		if x.Kind != Hole {
			x.ID = d.id()
		}
		list, size = append(list, x), size+x.Length
	}
	return list, size
}

// decodeNode decodes a node and checks it against what its parent says of it. Spans then never
// overlap and levels always fall, so not even a forged tree leads to a node twice.
func decodeNode(data []byte, want child) (node, error) {
	d := decoder{rest: data}
	var n node
	var first string
	switch tag := d.tag(); tag {
	case tagLeaf:
		n.items = make([]item, 0, min(len(data)/typicalRecord, maxRecords))
		for more := true; more; more = len(d.rest) > 0 {
			n.items = append(n.items, item{d.path(), d.entry()})
		}
		first = n.items[0].path
	case tagInner:
		if n.level = int(d.number("a level", maxLevel)); n.level == 0 {
			d.fail(malformed("an inner node has level 0"))
		}
		for more := true; more; more = len(d.rest) > 0 {
			c := child{span{d.path(), want.next}, d.id(), n.level - 1}
			if len(n.children) > 0 {
				n.children[len(n.children)-1].next = c.first
			}
			n.children = append(n.children, c)
		}
		first = n.children[0].first
	default:
		d.fail(malformed("a node has the tag %#x", tag))
	}
	switch {
	case d.err != nil:
		return node{}, d.err
	case want.level != anyLevel && n.level != want.level:
		return node{}, malformed("a node has level %d, not %d", n.level, want.level)
	case first != want.first || !want.endsAfter(d.previous):
		return node{}, malformed("the node from %q to %q is out of place", first, d.previous)
	}
	return n, nil
}

func decodeContinuation(data []byte, length int64) ([]Extent, error) {
	d := decoder{rest: data}
	if tag := d.tag(); tag != tagContinuation {
		d.fail(malformed("a continuation has the tag %#x", tag))
	}
	list, size := d.extents()
	if size != length || len(d.rest) > 0 {
		d.fail(malformed("a continuation covers %d bytes of %d, with %d left over", size, length, len(d.rest)))
	}
	if d.err != nil {
		return nil, d.err
	}
	return list, nil
}
