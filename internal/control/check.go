package control

// A Way is the flags of `virsh migrate` that bear on whether a guest can move. The zero value is
// --copy-storage-all alone.
type Way struct {
	Incremental, Tunnelled, Persistent bool
}

// A Check says whether a guest could move to a peer now.
type Check struct {
	Domain string `json:"domain"`
	Peer   string `json:"peer"`
	// Obstacles is empty if it could.
	Obstacles []string `json:"obstacles"`
	Warnings  []string `json:"warnings"`
}
