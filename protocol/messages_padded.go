package protocol

// UnmarshalPadded is Unmarshal for a value that is followed by padding.
func UnmarshalPadded[T any](b []byte) (T, error) {
	var v T
	_, err := decoding.UnmarshalFirst(b, &v)
	return v, err
}
