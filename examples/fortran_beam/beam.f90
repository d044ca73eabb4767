! Mass and tip deflection of a cantilever in three segments of rectangular section.
! It reads a fixed-format deck from standard input and writes beam.out.
!
! To stand in for a fragile legacy solver, it crashes on one deck in 13 and hangs on one in 47.
program beam
  implicit none
  integer, parameter :: segments = 3
  double precision, parameter :: modulus = 210d9, density = 7850d0, width = 0.02d0
  double precision :: length, load, height(segments), piece, near, far, mass, deflection
  integer :: i, checksum

  read (*, '(A)')
  read (*, '(2F10.0)') length, load
  read (*, '(3F10.0)') height

  checksum = nint(sum(height) * 1d5)
  if (mod(checksum, 13) == 0) then
    write (0, '(A)') 'BEAM: STIFFNESS MATRIX IS SINGULAR'
    call abort()
  end if
  do while (mod(checksum, 47) == 0)
    call sleep(1)
  end do

  height = height / 1000
  piece = length / segments
  mass = density * width * piece * sum(height)
  deflection = 0
  do i = 1, segments
    far = length - (i - 1) * piece
    near = far - piece
    deflection = deflection + 4 * load * (far**3 - near**3) / (modulus * width * height(i)**3)
  end do

  open (10, file='beam.out')
  write (10, '(A, D18.10)') ' TOTAL MASS (KG)     ', mass
  write (10, '(A, D18.10)') ' TIP DEFLECTION (MM) ', 1000 * deflection
  close (10)
end program beam
