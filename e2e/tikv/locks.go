package main

import "sync"

// lockIndex knows which keys each transaction may have locked, and the size of each row. The engine finds
// them by reading every version of every key in the region, which brings a long test to a halt.
type lockIndex struct {
	mu   sync.Mutex
	keys map[uint64]map[string]int
}

func (l *lockIndex) add(transaction uint64, key []byte, size int) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.keys[transaction] == nil {
		l.keys[transaction] = map[string]int{}
	}
	l.keys[transaction][string(key)] = size
}

func (l *lockIndex) remove(transaction uint64, keys [][]byte) (size int) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, key := range keys {
		size += l.keys[transaction][string(key)]
		delete(l.keys[transaction], string(key))
	}
	if len(l.keys[transaction]) == 0 {
		delete(l.keys, transaction)
	}
	return size
}

func (l *lockIndex) of(transaction uint64) (keys [][]byte) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for key := range l.keys[transaction] {
		keys = append(keys, []byte(key))
	}
	return keys
}
