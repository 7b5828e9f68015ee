package cache

import (
	"os"

	"handoff/reduce"
	"handoff/storage/internal/blockstore"
)

// A sharedStore is a guest's blocks, which the members of its group may read too. Each user closes it once.
type sharedStore struct {
	*blockstore.Store
	caches *Caches
	uuid   string
	// users is guarded by the mutex of the Caches.
	users int
}

// share lets others read a store that has just been opened. The caller is its first user.
func (c *Caches) share(uuid string, store *blockstore.Store) *sharedStore {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.stores[uuid] = &sharedStore{Store: store, caches: c, uuid: uuid, users: 1}
	return c.stores[uuid]
}

// addUser is for a caller that holds the mutex of the Caches. It returns s, which may be nil.
func (s *sharedStore) addUser() *sharedStore {
	if s != nil {
		s.users++
	}
	return s
}

// Close closes the files once the last user has gone.
func (s *sharedStore) Close() {
	c := s.caches
	c.mu.Lock()
	s.users--
	isUnused := s.users == 0
	if isUnused && c.stores[s.uuid] == s {
		delete(c.stores, s.uuid)
	}
	c.mu.Unlock()
	if isUnused {
		s.Store.Close()
	}
}

// openReader returns nil if there are no blocks of a guest.
func (c *Caches) openReader(uuid string) *sharedStore {
	defer c.lockGuest(uuid)()
	key, isFound := c.keys.find(c.loadRecord(uuid))
	if !isFound {
		return nil
	}
	c.noteUse(uuid)
	c.mu.Lock()
	shared := c.stores[uuid].addUser()
	c.mu.Unlock()
	if shared != nil {
		return shared
	}
	store, err := blockstore.Open(c.dir(uuid), key.bytes, os.O_RDONLY)
	if err != nil {
		return nil
	}
	return c.share(uuid, store)
}

// An ownStore has the incoming guest's own blocks, so reading one keeps it from being pruned.
type ownStore struct{ *sharedStore }

func (s ownStore) Read(first int64, data []byte, digests []reduce.Digest) []int {
	return s.ReadOwn(first, data, digests)
}
