package chunker

// mayShrink is false for a large piece that looks like noise throughout, as
// media, archives and ciphertext do, so that no time goes into compressing it.
// It samples every stretch of the piece, and one that is uneven is enough.
func mayShrink(data []byte) bool {
	const stretch, sample = 16 << 10, 1 << 10
	if len(data) < MinPiece {
		return true
	}
	for at := 0; at+sample <= len(data); at += stretch {
		var counts [256]int32
		for _, b := range data[at : at+sample] {
			counts[b]++
		}
		var squares int32
		for _, c := range counts {
			squares += c * c
		}
		// Uniform bytes give about 5116, with a standard deviation of 90.
		if squares > 5600 {
			return true
		}
	}
	return false
}
