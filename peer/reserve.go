package peer

// Unless the settings name a reserve, it is a twentieth of the disk, and at most this.
const largestReserve = 2 << 30

// reserve is the disk space that others' chunks must leave free.
func (s *site) reserve() int64 {
	if s.settings.Reserve > 0 {
		return int64(s.settings.Reserve)
	}
	return min(diskSize(s.dir)/20, largestReserve)
}
