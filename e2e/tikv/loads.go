package main

import (
	"maps"
	"sync"
)

// load is what a region has been asked. Bytes are those of requests that write, and of replies to those that read.
type load struct {
	Calls        map[string]int `json:"calls"`
	WrittenBytes int            `json:"written_bytes"`
	ReadBytes    int            `json:"read_bytes"`
	// Committed since the region was last measured.
	unmeasured int
}

type loads struct {
	mu       sync.Mutex
	byRegion map[uint64]*load
}

func (l *loads) update(region uint64, change func(*load)) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.byRegion == nil {
		l.byRegion = map[uint64]*load{}
	}
	if l.byRegion[region] == nil {
		l.byRegion[region] = &load{Calls: map[string]int{}}
	}
	change(l.byRegion[region])
}

func (l *loads) of(region uint64) (copied load) {
	l.update(region, func(each *load) {
		copied = *each
		copied.Calls = maps.Clone(each.Calls)
	})
	return copied
}

// grow tells whether the region has grown by a step since it last said so.
func (l *loads) grow(region uint64, bytes, step int) (isDue bool) {
	l.update(region, func(each *load) {
		each.unmeasured += bytes
		if isDue = each.unmeasured >= step; isDue {
			each.unmeasured = 0
		}
	})
	return isDue
}

func (l *loads) clear() {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, each := range l.byRegion {
		*each = load{Calls: map[string]int{}, unmeasured: each.unmeasured}
	}
}
