package presend

import (
	"errors"
	"fmt"

	"github.com/dustin/go-humanize"

	"handoff/reduce"
	"handoff/storage"
)

// errCannotFit ends a reading that has found more than the peer could make room for.
var errCannotFit = errors.New("the peer has no room for the rest")

// withinRoom returns a writer that sends no more than the peer has room for. After that it still refers
// to the blocks that the peer has, so that the peer can tell which are out of date, and free them.
func (s *session) withinRoom(write writeFunc) writeFunc {
	room := s.reply.Room
	if room == nil {
		return write // A peer of release 0.2.0 or before does not say.
	}
	s.encoder.LimitNew(room.Bytes)
	return func(space reduce.Space, offset int64, data []byte) error {
		if s.encoder.LeftOut() > room.Held {
			return errCannotFit
		}
		return write(space, offset, data)
	}
}

// A shortfall is the end of a warming that the peer had too little room for.
type shortfall struct {
	domain, peer string
	// kept is the guest's data that the peer has, and missing is at least all that it lacks.
	kept, missing int64
	// room is what is left there.
	room storage.Room
	// mayFitNow means that reading all of the guest again could get further.
	mayFitNow bool
	// replicaCommand is "" unless a replica would help.
	replicaCommand string
}

func (s *shortfall) Error() string {
	wayOut := wayToMoreRoom(s.room)
	if s.replicaCommand != "" {
		wayOut += fmt.Sprintf("; or keep its disks there outside the cache, with `%s`", s.replicaCommand)
	}
	return fmt.Sprintf("domain %q is not warm on %s: the peer has kept %s of it, and has no room for up to %s more; %s",
		s.domain, s.peer, humanize.Bytes(uint64(s.kept)), humanize.Bytes(uint64(s.missing)), wayOut)
}

func wayToMoreRoom(room storage.Room) string {
	if room.LacksSpace {
		return "free some space in /var/lib/handoff there, of which a cache takes at most a quarter"
	}
	return "raise cache_quota there, or drop other guests' caches"
}

// A cacheSink ends the session once the cache has refused a block, so that no more are sent in vain.
// Other guests may have taken the room that the source was told of, or the disk may have filled.
type cacheSink struct {
	reduce.Sink
	cache *storage.Cache
}

func (s cacheSink) Write(reduce.Space, int64, []byte) error {
	if s.cache.Refused() > 0 {
		return errors.New("its room for the guest has run out meanwhile; raise cache_quota there, or free some space")
	}
	return nil
}
