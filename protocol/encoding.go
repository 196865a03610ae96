package protocol

import (
	"fmt"

	"github.com/fxamacker/cbor/v2"
)

const (
	// maxElements bounds all the arrays of one value together. An element can be
	// one byte on the wire, and takes about elementCost in memory.
	maxElements = 1 << 18
	elementCost = 128
)

var decoding = func() cbor.DecMode {
	mode, err := cbor.DecOptions{
		MaxNestedLevels: 12, MaxArrayElements: 1 << 16, MaxMapPairs: 64,
		IndefLength: cbor.IndefLengthForbidden, TagsMd: cbor.TagsForbidden,
		// Go's strings are any bytes, and one odd name must not cost a whole message.
		UTF8: cbor.UTF8DecodeInvalid,
	}.DecMode()
	if err != nil {
		panic(err) // the options are constants
	}
	return mode
}()

// Marshal encodes a message, or the value of a record, as CBOR.
func Marshal[T any](v T) ([]byte, error) { return cbor.Marshal(v) }

// Unmarshal decodes CBOR within the protocol's limits on nesting and length.
func Unmarshal[T any](b []byte) (v T, err error) {
	if _, err = countElements(b); err == nil {
		err = decoding.Unmarshal(b, &v)
	}
	return v, err
}

// UnmarshalPadded is Unmarshal for a value that is followed by padding.
func UnmarshalPadded[T any](b []byte) (v T, err error) {
	var first cbor.RawMessage
	if _, err = decoding.UnmarshalFirst(b, &first); err != nil {
		return v, err
	}
	return Unmarshal[T](first)
}

// countElements adds up the lengths of the arrays in b, without decoding them.
func countElements(b []byte) (elements int64, err error) {
	const byteString, textString, array, longForm = 2, 3, 4, 24
	// Once b is known to be well formed, every length in it can be trusted.
	if err := decoding.Wellformed(b); err != nil {
		return 0, err
	}
	for len(b) > 0 {
		major, argument := b[0]>>5, uint64(b[0]&31)
		if b = b[1:]; argument >= longForm {
			size := 1 << (argument - longForm)
			argument = 0
			for _, digit := range b[:size] {
				argument = argument<<8 | uint64(digit)
			}
			b = b[size:]
		}
		switch major {
		case byteString, textString:
			b = b[argument:]
		case array:
			elements += int64(argument)
		}
	}
	if elements > maxElements {
		return 0, fmt.Errorf("its arrays have %d elements in all, over the limit of %d", elements, maxElements)
	}
	return elements, nil
}
