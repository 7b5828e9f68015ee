package reduce

// placesPerGroup trades the map's cost for a guest's memory against the waste for scattered writes.
const placesPerGroup = 16

// A placeMap has the history's number for the block last sent to each place, however long ago
// that was. So a large guest's second pass over memory still finds its first.
type placeMap map[placeGroup]*[placesPerGroup]uint32

type placeGroup struct {
	space Space
	first int64
}

// swap notes a block's number, and returns that of the block before it in its place.
func (m placeMap) swap(space Space, offset, number int64) (earlier int64, found bool) {
	place := offset / BlockSize
	key := placeGroup{space, place / placesPerGroup}
	group := m[key]
	if group == nil {
		group = new([placesPerGroup]uint32)
		m[key] = group
	}
	entry := &group[place%placesPerGroup] // It has the low bits of the number plus one, so that 0 is none.
	low := *entry
	*entry = uint32(number) + 1
	return withLowBits(number, low-1), low != 0
}

// withLowBits returns the highest number up to newest that ends in these 32 bits.
func withLowBits(newest int64, low uint32) int64 { return newest - int64(uint32(newest)-low) }
