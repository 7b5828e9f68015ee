package destination

import (
	"handoff/internal/virt"
)

// refreshPools has libvirt list the volumes that the handoff has made or taken away.
func (s *Settlement) refreshPools() {
	err := virt.WithConn(s.Host.Lifetime, func(conn *virt.Conn) error { return conn.RefreshPoolsOf(s.paths()) })
	if err != nil {
		s.Progress.Warn("a pool's list of volumes is out of date, so run `virsh pool-refresh`: " + err.Error())
	}
}
