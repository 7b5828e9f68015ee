package local

import (
	"slices"

	"handoff/internal/virt/domxml"
	"handoff/storage"
)

// A CacheOwner is the guest whose cache is meant.
type CacheOwner struct {
	UUID, Name string
	// HasEncryptedDisk applies to all of the cache, since a guest's memory has its disks' blocks too.
	HasEncryptedDisk bool
}

// CacheOwnerOf looks at the disks' backing files too.
func CacheOwnerOf(guest *domxml.Definition) CacheOwner {
	hasEncryptedDisk := slices.ContainsFunc(guest.Disks, domxml.Disk.IsEncrypted)
	return CacheOwner{UUID: guest.UUID, Name: guest.Name, HasEncryptedDisk: hasEncryptedDisk}
}

// OpenGuestCache lets a guest's cache grow to a quarter of the space that would be free without it.
func (h *Host) OpenGuestCache(owner CacheOwner, free int64) *storage.Cache {
	var taken int64
	for _, entry := range h.Caches.List() {
		if entry.UUID == owner.UUID {
			taken = entry.Bytes
		}
	}
	room := (free+taken)/4 - taken
	quota := h.Settings().CacheQuota.Bytes
	if owner.HasEncryptedDisk {
		return h.Caches.OpenVolatile(owner.UUID, owner.Name, quota, room)
	}
	return h.Caches.Open(owner.UUID, owner.Name, quota, room)
}
