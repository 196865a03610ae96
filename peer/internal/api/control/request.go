package control

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
)

// maxRequest has room for a Put of a thousand of the largest values.
const maxRequest = 80 << 20

// errInputTruncated is not io.ErrUnexpectedEOF, which callers of io.ReadFull take
// for a short last block.
var errInputTruncated = errors.New("the input was cut off before its end")

// readRequest reads the 32-bit length and the CBOR with which a body starts.
// What follows them is the caller's input.
func readRequest(body io.Reader) ([]byte, error) {
	var size uint32
	if err := binary.Read(body, binary.BigEndian, &size); err != nil {
		return nil, err
	}
	if size > maxRequest {
		return nil, fmt.Errorf("it has %d bytes, and the limit is %d", size, maxRequest)
	}
	request, err := io.ReadAll(io.LimitReader(body, int64(size)))
	if err == nil && len(request) < int(size) {
		err = io.ErrUnexpectedEOF
	}
	return request, err
}

// input gives io.EOF only once the caller has marked the end of its stream.
type input struct{ body io.Reader }

func (in input) Read(p []byte) (int, error) {
	n, err := in.body.Read(p)
	if err != nil && err != io.EOF {
		err = errInputTruncated
	}
	return n, err
}
