# A guest for tests/test_vhost.py. Through the BIOS, it copies sectors 1 to 64 of the disk that it
# booted from to sector 4090, and ends QEMU with the status 33, or with 35 if the disk gave an error.
	.code16
	xor	%ax, %ax
	mov	%ax, %ds
	mov	$packet, %si
	mov	$0x42, %ah
	int	$0x13
	jc	end
	movw	$4090, sector
	mov	$0x4300, %ax
	int	$0x13
end:	mov	$16, %al
	adc	$0, %al
	out	%al, $0xf4

packet:	.word	16, 64, 0, 0x1000
sector:	.quad	1
	.org	510
	.word	0xaa55
