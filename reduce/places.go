package reduce

const (
	// placesPerGroup trades the map's cost for a guest's memory against the waste for scattered writes.
	placesPerGroup = 16
	// bytesPerPlaceGroup is the most that a placeMap takes for each.
	bytesPerPlaceGroup = 160
)

// A placeMap has the history's number for the block last sent to each place, long after its digest
// has been forgotten. So a large guest's second pass over memory still finds its first.
type placeMap struct {
	capacity int64
	groups   map[placeGroup]*[placesPerGroup]uint32
	order    []placeGroup // oldest first
}

func newPlaceMap(groups int64) placeMap {
	return placeMap{capacity: groups, groups: map[placeGroup]*[placesPerGroup]uint32{}}
}

type placeGroup struct {
	space Space
	first int64
}

// swap notes a block's number, and returns that of the block before it in its place.
func (m *placeMap) swap(space Space, offset, number int64) (earlier int64, found bool) {
	place := offset / BlockSize
	key := placeGroup{space, place / placesPerGroup}
	group := m.groups[key]
	if group == nil {
		group = m.add(key)
	}
	entry := &group[place%placesPerGroup] // It has the low bits of the number plus one, so that 0 is none.
	low := *entry
	*entry = uint32(number) + 1
	return withLowBits(number, low-1), low != 0
}

// add forgets the oldest group, if the map is full.
func (m *placeMap) add(key placeGroup) *[placesPerGroup]uint32 {
	if int64(len(m.order)) == m.capacity {
		delete(m.groups, m.order[0])
		m.order = m.order[1:]
	}
	m.groups[key] = new([placesPerGroup]uint32)
	m.order = append(m.order, key)
	return m.groups[key]
}

// withLowBits returns the highest number up to newest that ends in these 32 bits.
func withLowBits(newest int64, low uint32) int64 { return newest - int64(uint32(newest)-low) }
