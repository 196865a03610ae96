package client

import (
	"encoding/binary"
	"errors"
)

// pack encodes one entry of a State. A State can list millions of chunks, which cross the socket
// several times faster this way than field by field through reflection.
func pack(ids []ID, numbers []int64, text string) []byte {
	data := make([]byte, 0, 96)
	for _, id := range ids {
		data = append(data, id[:]...)
	}
	for _, number := range numbers {
		data = binary.AppendVarint(data, number)
	}
	return append(data, text...)
}

var errPacked = errors.New("a chunk's entry is damaged")

// unpack fills ids and numbers, and gives the text that follows them.
func unpack(data []byte, ids []*ID, numbers []int64) (string, error) {
	for _, id := range ids {
		if len(data) < len(id) {
			return "", errPacked
		}
		data = data[copy(id[:], data):]
	}
	for i := range numbers {
		number, size := binary.Varint(data)
		if size <= 0 {
			return "", errPacked
		}
		numbers[i], data = number, data[size:]
	}
	return string(data), nil
}

// MarshalBinary gives the form used on a peer's socket.
func (c OwnChunk) MarshalBinary() ([]byte, error) {
	return pack([]ID{c.ID}, []int64{int64(c.Degree.Data), int64(c.Degree.Parity), int64(c.Perceived)}, ""), nil
}

// UnmarshalBinary reads what MarshalBinary gives.
func (c *OwnChunk) UnmarshalBinary(data []byte) error {
	var n [3]int64
	_, err := unpack(data, []*ID{&c.ID}, n[:])
	c.Degree, c.Perceived = Degree{int(n[0]), int(n[1])}, int(n[2])
	return err
}

// MarshalBinary gives the form used on a peer's socket.
func (c StoredChunk) MarshalBinary() ([]byte, error) {
	numbers := []int64{int64(c.Number), c.Size, int64(c.Degree.Data), int64(c.Degree.Parity), int64(c.Shard), int64(c.Perceived)}
	return pack([]ID{c.ID, c.FileID}, numbers, c.Role), nil
}

// UnmarshalBinary reads what MarshalBinary gives.
func (c *StoredChunk) UnmarshalBinary(data []byte) (err error) {
	var n [6]int64
	c.Role, err = unpack(data, []*ID{&c.ID, &c.FileID}, n[:])
	c.Number, c.Size, c.Degree, c.Shard, c.Perceived = uint32(n[0]), n[1], Degree{int(n[2]), int(n[3])}, int(n[4]), int(n[5])
	return err
}

// MarshalBinary gives the form used on a peer's socket.
func (c SuccessorChunk) MarshalBinary() ([]byte, error) {
	return pack([]ID{c.ID, c.FileID}, []int64{int64(c.Number)}, ""), nil
}

// UnmarshalBinary reads what MarshalBinary gives.
func (c *SuccessorChunk) UnmarshalBinary(data []byte) error {
	var n [1]int64
	_, err := unpack(data, []*ID{&c.ID, &c.FileID}, n[:])
	c.Number = uint32(n[0])
	return err
}
