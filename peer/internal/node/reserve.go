package node

// Unless the settings name a reserve, it is a twentieth of the disk, and at most this.
const largestReserve = 2 << 30

// reserve is the disk space that others' chunks must leave free.
func (n *node) reserve() int64 {
	if n.settings.Reserve > 0 {
		return int64(n.settings.Reserve)
	}
	return min(diskSize(n.cfg.Dir)/20, largestReserve)
}
