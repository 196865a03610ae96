package protocol

// semaphore is a lock that may be held while waiting for the network. A
// sync.Mutex may not: testing/synctest does not count a goroutine that waits
// for one as blocked, so virtual time would stop and the wait would never end.
type semaphore chan struct{}

func newSemaphore() semaphore { return make(semaphore, 1) }

func (s semaphore) acquire() { s <- struct{}{} }

func (s semaphore) release() { <-s }
